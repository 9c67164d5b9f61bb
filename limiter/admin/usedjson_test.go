package admin_test

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/natslimit/natslimit/limiter/admin"
)

func TestJSONKeepsKeysThatAreNotUTF8Apart(t *testing.T) {
	sent := []admin.Used{{Key: "a\xff", Used: 1}, {Key: "a\xfe", Used: 2}, {Key: `a\xff`, Used: 3}, {Key: "a\ufffd", Used: 4}}
	text, err := json.Marshal(sent)
	if err != nil {
		t.Fatal(err)
	}
	var read []admin.Used
	if err := json.Unmarshal(text, &read); err != nil || !slices.Equal(read, sent) {
		t.Errorf("%s is read as %+v, %v", text, read, err)
	}
}
