"""Signal generators that speak SCPI, reached through PyVISA."""
