format_version: 1
beds: [bed1, bed2]
