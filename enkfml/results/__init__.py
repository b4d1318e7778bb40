"""What a run or a fit found, and how it is judged, printed and written."""
