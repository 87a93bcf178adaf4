"""Problems, and their discrete form: all that a march may ask of one."""
