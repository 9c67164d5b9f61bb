package main

import "testing"

const priceList = `owner_timeout: 5s
rules:
  - name: api
    limits:
      - {name: calls, limit: 5, window: 300d, counts: requests}
      - {name: monthly, limit: 1000, calendar: month, keep_usage: true}
    plans:
      - {name: pro, limits: [{name: calls, limit: 50}, {name: monthly, limit: 100_000}]}
`

func TestAnOperatorReadsAndResetsAKeyWithAPlanAndAnAnchor(t *testing.T) {
	t.Parallel()
	s := shell{t, startNode(t, "--config", configFile(t, priceList)).embeddedURL()}
	const spend = "allow acme --rule api --plan pro --anchor 2026-01-31 --cost 40"
	s.expect("rules", 0, `api +calls: 5 per 300d .*counts requests\napi +monthly: 1000 per month .*keep_usage\n(?s:.*)\npro +api +calls: 50; monthly: 100000\n`)
	s.expect(spend, 0, "allowed")
	s.expect("inspect acme", 0, `acme +--rule api --plan pro +1 +calls: 50 per 300d .*\n`+
		`acme +--rule api --plan pro --anchor 2024-01-31 +40 +monthly: 100000 per month `)

	s.expect("reset acme --all", 0, `^RULE +CLEARED\napi +40\nReset under 1 rule.\n$`)
	s.expect(spend, 0, "allowed")
	s.expect("reset acme --rule api --json", 0, `"cleared":40,`)
	s.expect("peek acme --rule api --anchor 2026-01-31 --json", 0, `"name":"monthly"[^}]*"remaining":1000,`)
}

func TestUsageIsListedInThreeForms(t *testing.T) {
	t.Parallel()
	s := shell{t, startNode(t, "--config", configFile(t, priceList)).embeddedURL()}
	s.expect("usage --rule api", 0, "^No usage")
	s.expect("usage --rule api --json", 0, `^{"usage":\[\]}\n$`)
	s.expect("allow =acme --rule api --cost 40", 0, "allowed")
	s.expect("allow b\xff --rule api --cost 2", 0, "allowed")

	const period = `\d{4}-\d\d-01T00:00:00Z`
	s.expect("usage --rule api", 0, `^START +END +USED +NAME +KEY\n`+period+` +`+period+` +40 +monthly +=acme\n.* 2 +monthly +b\\xff\n$`)
	s.expect("usage --rule api --csv --match =*", 0, `^rule,name,key,start,end,used\napi,monthly,'=acme,`+period+`,`+period+`,40\n$`)
	s.expect("usage --rule api --name monthly --json", 0, `^{"usage":\[{"rule":"api","name":"monthly","key":"=acme",.*"used":40},{.*"key_base64":"Yv8="}\]}\n$`)
	s.expect("usage", 2, "give --rule")
	s.expect("usage --rule absent --csv", 2, `^natslimit: unknown_rule`)
	s.expect("usage --rule api --csv --json", 2, "exclude each other")
}
