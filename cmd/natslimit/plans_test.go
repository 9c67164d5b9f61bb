package main

import "testing"

func TestCheckCommandsTakePlansAndShowEachLimit(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--config", configFile(t, `
rules:
  - name: llm
    limits:
      - {name: requests, limit: 5, window: 300d, counts: requests}
      - {name: tokens, limit: 100, window: 300d}
      - {name: streams, limit: 2, algorithm: concurrency, counts: requests}
    plans:
      - {name: pro, limits: [{name: tokens, limit: 1000}, {name: requests, unlimited: true}]}`))
	s := shell{t, n.embeddedURL()}
	ticket := s.ticket("reserve k --rule llm --cost 80")
	s.expect("peek k --rule llm", 0, `^allowed: tokens: 20 of 100 remaining.*\n  requests: 4 of 5 remaining.*\n  tokens: 20 of 100.*\n  streams: 1 of 2`)
	s.expect("reserve k --rule llm --cost 80", 1, `^denied \(over_limit\): tokens: 20 of 100 remaining, retry after`)
	s.expect("settle "+ticket+" --cost 30", 0, `^settled: tokens: 70 of 100.*\n  requests: 4 of 5.*\n.*\n  streams: 2 of 2`)
	s.expect("charge k --rule llm --cost 20 --plan pro", 0, `\n  requests: unlimited\n  tokens: 950 of 1000`)
	s.expect("refund k --rule llm --cost 10 --plan pro --json", 0, `"limit_name":"tokens","limits":\[{"name":"requests",.*{"name":"tokens","allowed":true,"limit":1000,"remaining":960,`)
	s.expect("run k --rule llm --cost 500 --plan pro -- true", 0, "^$")
	s.expect("reset k --rule llm", 0, `^reset: .*\n  requests: 5 of 5 remaining\n  tokens: 100 of 100`)
	s.expect("allow k --rule llm", 2, "reserve")
	s.expect("peek k --rule llm --plan gold", 2, "unknown_plan")
	s.expect("peek k --limit 1 --window 1m --plan pro", 2, "--plan needs --rule")
	s.expect("reset k --all --plan pro", 2, "--plan")

	const weekly = "allow k --limit 1 --calendar week --anchor "
	s.expect(weekly+"2026-01-04", 0, "^allowed")
	s.expect(weekly+"2026-01-11", 1, "^denied")
	s.expect(weekly+"2026-01-06", 0, "^allowed")
	s.expect("allow k --limit 1 --window 1m --anchor 2026-01-04", 2, "calendar")
}
