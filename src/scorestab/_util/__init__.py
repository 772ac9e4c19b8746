"""Small tools that know nothing of PDEs: files, progress, the registry and fingerprints."""
