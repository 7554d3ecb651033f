"""`separate_sound`: convolutive and underdetermined separation, counting and synchronisation."""
