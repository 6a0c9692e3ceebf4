"""Two columns of numbers from a text file, as people and spreadsheets really save them.

`decoding` turns bytes into lines, `sheet` lines into rows of cells, `columns` picks two cells of
each row, and `numerals` turns those into numbers. A line that may hold data is never skipped.
"""
