"""Lyu and Vong's march on a given mesh: its history, its step and its adjoint."""
