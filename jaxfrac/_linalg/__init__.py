"""Linear solves. Nothing here knows more of a problem than its stencil."""
