"""The training rows' columns: their roles, their summaries, and how they are imputed and coded."""
