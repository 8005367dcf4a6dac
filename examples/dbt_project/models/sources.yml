version: 2
sources:
  - name: raw
    schema: main
    tables:
      - name: flights
