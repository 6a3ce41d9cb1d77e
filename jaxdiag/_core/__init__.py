"""What every call is built from: vectors, the streaming loop, and results."""
