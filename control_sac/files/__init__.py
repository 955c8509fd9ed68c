"""How results are stored: one schema of plain data, for MAT files and for pickles alike."""
