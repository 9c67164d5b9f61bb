package config

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/big"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/natslimit/natslimit/limiter"
)

// value reads text into a field. An error of set reads on from the field's name, and leaves the
// field as it was.
type value struct {
	// placeholder stands for the value in help.
	placeholder string
	set         func(string) error
	get         func() string
	// refusal, if set, says why a field that is known elsewhere may not stand here.
	refusal string
}

func bind[T any](field *T, placeholder string, parse func(string) (T, error)) value {
	return value{
		placeholder: placeholder,
		get:         func() string { return fmt.Sprint(*field) },
		set: func(s string) error {
			parsed, err := parse(strings.TrimSpace(s))
			if err == nil {
				*field = parsed
			}
			return err
		},
	}
}

func text(field *string, placeholder string) value {
	return bind(field, placeholder, func(s string) (string, error) { return s, nil })
}

// verbatim keeps white space.
func verbatim(field *string) value {
	return value{get: func() string { return *field }, set: func(s string) error { *field = s; return nil }}
}

// secret drops only the line end that a secret made with echo carries.
func secret(field *string) value {
	v := text(field, "SECRET")
	v.set = func(s string) error { *field = strings.TrimRight(s, "\r\n"); return nil }
	return v
}

func required(v value) value {
	set := v.set
	v.set = func(s string) error {
		if strings.TrimSpace(s) == "" {
			return errors.New("must not be empty")
		}
		return set(s)
	}
	return v
}

const booleanPlaceholder = "bool"

func boolean(field *bool) value {
	return bind(field, booleanPlaceholder, func(s string) (bool, error) {
		switch strings.ToLower(s) {
		case "true", "yes", "on", "1":
			return true, nil
		case "false", "no", "off", "0":
			return false, nil
		}
		return false, fmt.Errorf("%.40q is neither true nor false", s)
	})
}

func choice[T ~string](field *T, options ...T) value {
	return bind(field, "WORD", func(s string) (T, error) { return ParseChoice(s, options...) })
}

// ParseChoice finds s among options, whatever its letter case and separators.
func ParseChoice[T ~string](s string, options ...T) (T, error) {
	names := make([]string, len(options))
	for i, option := range options {
		names[i] = string(option)
		if fold(s) == fold(names[i]) {
			return option, nil
		}
	}
	return "", fmt.Errorf("%.40q is not one of %s", s, strings.Join(names, ", "))
}

var separators = strings.NewReplacer("_", "", "-", "", ".", "", " ", "")

// fold makes max_keys, MaxKeys and MAX-KEYS one name.
func fold(name string) string { return separators.Replace(strings.ToLower(name)) }

func level(field *slog.Level) value {
	v := bind(field, "WORD", func(s string) (l slog.Level, err error) {
		if strings.EqualFold(s, "warning") {
			return slog.LevelWarn, nil
		}
		word, err := ParseChoice(s, "debug", "info", "warn", "error")
		if err == nil {
			err = l.UnmarshalText([]byte(word))
		}
		return l, err
	})
	v.get = func() string { return strings.ToLower(field.String()) }
	return v
}

func address(field *string) value {
	return bind(field, "HOST:PORT", func(s string) (string, error) {
		_, port, _ := net.SplitHostPort(s)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil && s != "" {
			return "", errors.New("must be HOST:PORT with a port up to 65535, such as 127.0.0.1:8080")
		}
		return s, nil
	})
}

func duration(field *time.Duration) value {
	return bind(field, "DURATION", func(s string) (time.Duration, error) {
		if days, err := limiter.ParseWindow(s); err == nil {
			return days, nil
		}
		d, err := time.ParseDuration(s)
		if err != nil {
			return 0, fmt.Errorf("%.40q is not a duration with a unit; write it like 250ms, 30s or 10m", s)
		}
		if d <= 0 {
			return 0, fmt.Errorf("%.40q must be above zero", s)
		}
		return d, nil
	})
}

// optionalDuration shows zero, which stands for unset, as no value.
func optionalDuration(field *time.Duration) value {
	v := duration(field)
	v.get = func() string {
		if *field == 0 {
			return ""
		}
		return field.String()
	}
	return v
}

// delay is a duration that may be zero.
func delay(field *time.Duration) value {
	v := duration(field)
	set := v.set
	v.set = func(s string) error {
		if d, err := time.ParseDuration(strings.TrimSpace(s)); err == nil && d == 0 {
			*field = 0
			return nil
		}
		return set(s)
	}
	return v
}

var sizeForm = regexp.MustCompile(`(?i)^(.*?) ?(?:([kmgt])(i?)b?|b)?$`)

// size reads a number of bytes. Zero, which stands for unset, is shown as no value.
func size(field *int64) value {
	v := bind(field, "SIZE", parseSize)
	v.get = func() string {
		if *field == 0 {
			return ""
		}
		return strconv.FormatInt(*field, 10)
	}
	return v
}

func parseSize(s string) (int64, error) {
	if parts := sizeForm.FindStringSubmatch(s); parts != nil {
		unit, step := int64(1), int64(1000)
		if parts[3] != "" {
			step = 1024
		}
		if parts[2] != "" {
			for range 1 + strings.Index("kmgt", strings.ToLower(parts[2])) {
				unit *= step
			}
		}
		if n, err := parseWhole(parts[1], 1, math.MaxInt64/unit); err == nil {
			return n * unit, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a size; write a whole number above zero, like 500MB, 64MiB or 1_000_000", s)
}

func window(field *time.Duration) value {
	return bind(field, "DURATION", func(s string) (time.Duration, error) {
		d, err := limiter.ParseWindow(s)
		if err != nil {
			return 0, errors.New(strings.TrimPrefix(err.Error(), "window "))
		}
		return d, nil
	})
}

var (
	numeral = regexp.MustCompile(`^[+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?$`)
	// 1.000 is one or a thousand, and 010 is eight or ten, depending on who wrote it.
	dotGrouped  = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
	leadingZero = regexp.MustCompile(`^[+-]?0[\d_]+$`)
)

func decimal(field *float64) value {
	return bind(field, "NUMBER", func(s string) (float64, error) {
		f, err := strconv.ParseFloat(strings.ReplaceAll(s, "_", ""), 64)
		if err != nil || !numeral.MatchString(s) {
			return 0, fmt.Errorf("%.40q is not a number; write it like 2 or 0.5", s)
		}
		return f, nil
	})
}

func count(field *int, least int64) value {
	return bind(field, "N", func(s string) (int, error) {
		n, err := parseWhole(s, least, math.MaxInt32)
		return int(n), err
	})
}

func units(field *int64, least int64) value {
	return bind(field, "N", func(s string) (int64, error) { return ParseUnits(s, least) })
}

// ParseUnits reads a limit, burst or cost, such as 1000, 1_000, 1000.0 or 1e3.
func ParseUnits(s string, least int64) (int64, error) { return parseWhole(s, least, limiter.MaxUnits) }

func parseWhole(s string, least, most int64) (int64, error) {
	if !numeral.MatchString(s) {
		return 0, fmt.Errorf("%.40q is not a whole number; write it like 1000 or 1_000", s)
	}
	if slices.ContainsFunc([]*regexp.Regexp{dotGrouped, leadingZero}, func(r *regexp.Regexp) bool { return r.MatchString(s) }) {
		return 0, fmt.Errorf("%.40q can be read in two ways; write a whole number without a dot or leading zeros", s)
	}
	n, ok := new(big.Rat).SetString(strings.ReplaceAll(s, "_", ""))
	if !ok || !n.IsInt() {
		return 0, fmt.Errorf("%.40q is a fraction; it must be a whole number", s)
	}
	if whole := n.Num(); whole.IsInt64() && whole.Int64() >= least && whole.Int64() <= most {
		return whole.Int64(), nil
	}
	return 0, fmt.Errorf("%.40q must be from %d to %d", s, least, most)
}
