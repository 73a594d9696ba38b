"""What a run leaves behind: result files, pictures and the page."""
