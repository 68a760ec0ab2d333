"""What keeps programs and pickles of earlier releases working. Nothing new is built on it."""
