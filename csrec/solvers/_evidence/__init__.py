"""What the measurements say about an answer: their noise, what to hold out, and the error."""
