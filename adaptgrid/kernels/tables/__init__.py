"""Columns of numbers from a text file, as people and spreadsheets really save them.

`decoding` turns bytes into lines, `sheet` lines into rows of cells, `columns` picks cells of each
row, and `numerals` turns those into numbers; `reading` calls them in turn. A line that may hold
data is never skipped.
"""
