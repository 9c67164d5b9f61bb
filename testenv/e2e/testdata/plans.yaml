rules:
  - name: llm
    limits:
      - {name: requests, limit: 30, window: 366d, counts: requests}
      - {name: tokens, limit: 1000, window: 366d}
      - {name: monthly, limit: 1_000_000, calendar: month, keep_usage: true}
      - {name: streams, limit: 3, algorithm: concurrency, counts: requests}
    plans:
      - name: pro
        limits: [{name: requests, limit: 50}, {name: tokens, limit: 100_000}]
  - name: api
    limits:
      - {name: calls, limit: 5, window: 366d, counts: requests}
      - {name: units, limit: 100, window: 366d}
    plans:
      - {name: pro, limits: [{name: calls, limit: 8}]}
  - {name: plain, limit: 10, window: 366d}
