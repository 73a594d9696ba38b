"""What an unknown is like before the readings. One prior a file."""
