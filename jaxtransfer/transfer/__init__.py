"""The rules by which a target takes in a source's knowledge."""
