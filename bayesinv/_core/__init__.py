"""What all parts of the package use. Nothing here knows of a problem."""
