"""The default method for boundary value problems."""
