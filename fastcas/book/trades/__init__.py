"""What a book's header and cells mean."""
