package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/cmd/internal/config"
	"github.com/natslimit/natslimit/cmd/natslimit-lab/internal/replay"
	"github.com/natslimit/natslimit/limiter"
)

type replayOptions struct {
	network
	inline               limiter.Rule
	configFile, ruleName string
	plan, anchor         string
	traces               traceOptions
	json                 bool
	top                  int
}

func newReplay() *cobra.Command {
	var o replayOptions
	cmd := &cobra.Command{
		Use:   "replay TRACE... (--limit N --window W | --config FILE --rule NAME)",
		Short: "Try a limit on recorded traffic",
		Long: `Runs recorded requests through a simulated cluster. Reports who would be limited, how many
decisions were wrong, and how far the cluster is from one node and from an exact log.

A TRACE is a CSV file with the columns offset_ms (or timestamp), key and cost; an access log of
nginx, Apache or Envoy; or JSON lines. The lines of a log may have any prefix. A trace may be
compressed with gzip, and - is standard input. Several are merged by time.`,
		Example: `  natslimit-lab replay access.log access.log.1.gz --limit 100 --window 1m
  kubectl logs deploy/web --prefix | natslimit-lab replay - --key forwarded --limit 100 --window 1m
  natslimit-lab replay calls.jsonl --config natslimit.yaml --rule llm-tokens --key org.id --cost usage.tokens
  natslimit-lab replay calls.csv --config natslimit.yaml --rule api --plan free --plan-field tier`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("replay takes one trace or more: files, or - for standard input")
			}
			return nil
		},
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	unitsFlag(flags, &o.inline.Limit, "limit", 0, "`N` units a window for each key")
	windowFlag(flags, &o.inline.Window)
	choiceFlag(flags, &o.inline.Algorithm, "algorithm", "`NAME`: sliding_window (default), fixed_window, rolling_window or token_bucket", config.Algorithms...)
	unitsFlag(flags, &o.inline.Burst, "burst", 1, "a token bucket holds `N` units (default: the limit)")
	choiceFlag(flags, &o.inline.Calendar, "calendar", "`PERIOD` in place of a window: day, week or month", limiter.Day, limiter.Week, limiter.Month)
	flags.StringVar(&o.inline.Timezone, "timezone", "", "IANA `ZONE` of --calendar, and of timestamps that name none (default UTC)")
	choiceFlag(flags, &o.inline.Consistency, "consistency", "`LEVEL`: bounded (default), eventual or strict; overrides a rule's",
		limiter.Bounded, limiter.Eventual, limiter.Strict)
	flags.StringVar(&o.configFile, "config", "", "natslimit's config `FILE`, for its rules and gossip settings")
	flags.StringVar(&o.ruleName, "rule", "", "`NAME` of the rule to try, if the file has several")
	flags.StringVar(&o.plan, "plan", "", "`NAME` of the rule's plan, for requests that have none of their own")
	flags.StringVar(&o.anchor, "anchor", "", "`DATE` or RFC 3339 time on whose day calendar periods start")
	o.addFlags(flags, 5)
	o.traces.addFlags(flags)
	flags.IntVar(&o.top, "top", 10, "how many of the most limited keys to list")
	flags.BoolVar(&o.json, "json", false, "print the report as JSON")
	return cmd
}

func (o *replayOptions) run(cmd *cobra.Command, paths []string) error {
	setup, err := o.setup(cmd.Flags().Changed)
	if err != nil {
		return err
	}
	requests, files, err := o.traces.read(cmd, paths)
	if err != nil {
		return err
	}
	report, err := replay.Run(cmd.Context(), requests, setup, progress(cmd))
	if err != nil {
		return err
	}
	report.MostLimited = report.MostLimited[:min(max(o.top, 0), report.KeysLimited)]
	if !o.json {
		_, err = io.WriteString(cmd.OutOrStdout(), report.Text())
		return err
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(struct {
		Files []traceFile `json:"files"`
		*replay.Report
	}{files, report})
}

func (o *replayOptions) setup(given func(flag string) bool) (setup replay.Setup, err error) {
	setup = replay.Setup{Rule: o.inline, Plan: o.plan, Anchor: o.anchor, Nodes: o.nodes, Latency: o.latency, Seed: o.seed}
	o.traces.Zone, err = time.LoadLocation(o.inline.Timezone)
	if err != nil {
		return setup, fmt.Errorf("--timezone: %q is not an IANA zone such as Europe/Paris", o.inline.Timezone)
	}
	setup.Rule.Name = "replay"
	if setup.Rule.Calendar == "" {
		setup.Rule.Timezone = ""
	}
	inline := slices.ContainsFunc([]string{"limit", "window", "algorithm", "burst", "calendar"}, given)
	ruleFromFlags := inline || o.configFile == ""
	flagsGiveRule := given("limit") && given("window") != given("calendar")
	switch {
	case given("rule") && ruleFromFlags:
		return setup, errors.New("--rule needs --config, and excludes --limit, --window, --algorithm, --burst and --calendar")
	case ruleFromFlags && !flagsGiveRule:
		return setup, errors.New("give --limit with either --window or --calendar, or --config with --rule")
	case o.configFile != "":
		cfg, err := config.Sources{File: o.configFile}.Load()
		if err != nil {
			return setup, err
		}
		setup.Node = cfg.Node
		if !inline {
			setup.Rule, err = findRule(cfg.Rules, o.ruleName)
			if err != nil {
				return setup, fmt.Errorf("%s: %w", o.configFile, err)
			}
		}
	}
	if given("consistency") {
		setup.Rule.Consistency = o.inline.Consistency
		for i := range setup.Rule.Limits {
			setup.Rule.Limits[i].Consistency = "" // so that it takes the rule's
		}
	}
	// Loading a file has checked its rules. So a problem here comes from a flag, which is named like the rule's field.
	_, err = limiter.NewRules([]limiter.Rule{setup.Rule}, false)
	if problem, ok := errors.AsType[*limiter.RuleError](err); ok {
		flag := problem.Field[strings.LastIndex(problem.Field, ".")+1:] // that of a limit is a path
		return setup, fmt.Errorf("--%s %s", flag, problem.Message)
	}
	return setup, o.validate()
}

func findRule(rules []limiter.Rule, name string) (limiter.Rule, error) {
	var names []string
	for _, rule := range rules {
		if rule.Name == name || (name == "" && len(rules) == 1) {
			return rule, nil
		}
		names = append(names, rule.Name)
	}
	if len(rules) == 0 {
		return limiter.Rule{}, errors.New("has no rules; give --limit and --window")
	}
	return limiter.Rule{}, fmt.Errorf("--rule must be one of %q", names)
}
