"""Read tables of numbers as people save them: bytes -> rows of cells -> columns -> numbers."""
