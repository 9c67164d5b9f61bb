package admin

import (
	"encoding/json"
	"strconv"
	"unicode/utf8"
)

// usedJSON is a Used in JSON, whose strings take only UTF-8. Left to encoding/json, two keys that differ in
// other bytes would look the same, and their totals would be taken for one key's.
type usedJSON struct {
	usedFields
	// KeyBytes is set only for a key that is not UTF-8. Key then spells it out, for people to read.
	KeyBytes []byte `json:"key_base64,omitempty"`
}

// usedFields is Used without its methods.
type usedFields Used

// MarshalJSON writes the times in UTC, and adds key_base64 to a key that is not UTF-8.
func (u Used) MarshalJSON() ([]byte, error) {
	out := usedJSON{usedFields: usedFields(u)}
	out.Start, out.End = u.Start.UTC(), u.End.UTC()
	if !utf8.ValidString(u.Key) {
		quoted := strconv.Quote(u.Key)
		out.Key = quoted[1 : len(quoted)-1]
		out.KeyBytes = []byte(u.Key)
	}
	return json.Marshal(out)
}

// UnmarshalJSON is the inverse of MarshalJSON.
func (u *Used) UnmarshalJSON(data []byte) error {
	var in usedJSON
	if err := json.Unmarshal(data, &in); err != nil {
		return err
	}
	*u = Used(in.usedFields)
	if len(in.KeyBytes) > 0 {
		u.Key = string(in.KeyBytes)
	}
	return nil
}
