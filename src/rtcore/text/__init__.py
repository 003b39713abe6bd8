"""Text as people save it. Every text input is decoded, and every table parsed, here."""
