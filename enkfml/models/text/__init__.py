"""Equations as text: reading it, compiling it, and writing it out again."""
