"""Options as frozen records. Each is declared once, for Python and for the command."""
