"""Pages, pictures and sentences for people."""
