"""What a library is asked: searches by photo and by words, lists, and suggestions."""
