"""What all formats share: the record that a reader returns, and reading text, numbers and tags."""
