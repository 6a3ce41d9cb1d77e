"""The paper's methods and those past it, and the calls on a `matvec`."""
