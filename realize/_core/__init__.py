"""What every layer needs: arrays, checks, text, notes, summaries, files and compilation."""
