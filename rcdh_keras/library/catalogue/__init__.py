"""What people and their files said about each photo. It holds no codes."""
