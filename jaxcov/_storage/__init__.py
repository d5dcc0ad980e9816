"""Files, and the formats of stored fits. It knows arrays by name, and not the fits' classes."""
