"""The versioned state format."""
