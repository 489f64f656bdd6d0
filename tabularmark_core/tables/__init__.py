"""Table files: sources are read strictly and copied faithfully, suspects are read as far as they can be."""
