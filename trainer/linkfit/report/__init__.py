"""Results for people: summaries, progress, plots and the HTML report."""
