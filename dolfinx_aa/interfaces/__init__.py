"""The two classes and the SNES type: the user's objects in, callbacks and a request out."""
