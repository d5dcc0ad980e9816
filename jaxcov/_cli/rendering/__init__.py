"""An analysis as text, JSON, CSV or a web page."""
