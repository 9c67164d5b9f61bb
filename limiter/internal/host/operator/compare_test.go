package operator

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/natslimit/natslimit/fabric"
	"github.com/natslimit/natslimit/fabric/kv"
	"github.com/natslimit/natslimit/limiter/admin"
	"github.com/natslimit/natslimit/limiter/internal/host/override"
	"github.com/natslimit/natslimit/limiter/internal/parttest"
)

// comparison is a node with one override, and what its peer says.
type comparison struct {
	*cluster
	override.Feed
	node    *Console
	peer    fabric.About
	rereads int
	log     strings.Builder
}

func newComparison(t *testing.T) *comparison {
	c := &comparison{cluster: newCluster(t)}
	c.node = c.nodes[0]
	c.node.Survey, c.node.Overrides.Feed, c.node.Log = c, c, slog.New(slog.NewTextHandler(&c.log, nil))
	record, _ := c.node.Overrides.Record(override.ID{Rule: "api", Key: "k"}, &admin.Override{Rule: "api", Key: "k", Limit: 7})
	c.node.Overrides.Take(kv.Update{Whole: true, Records: []kv.Record{record}, Position: kv.Position{Bucket: 1}}, time.Now())
	return c
}

func (c *comparison) Peers() map[string]fabric.About { return map[string]fabric.About{"2": c.peer} }
func (c *comparison) Reread()                        { c.rereads++ }

func (c *comparison) pass(seconds int) {
	for range seconds {
		c.node.compareOverrides()
		c.now += parttest.Second
	}
}

func TestADifferenceOfOverridesIsMendedOnceAndThenReported(t *testing.T) {
	for name, peer := range map[string]fabric.About{"other ones": {Overrides: 1, OverridesHash: 1}, "more, on an earlier release": {Overrides: 2}} {
		t.Run(name, func(t *testing.T) {
			c := newComparison(t)
			c.peer = peer
			c.pass(5)
			parttest.Equal(t, "rereads", c.rereads, 1)
			parttest.Equal(t, "early warnings", len(c.node.Warnings()), 0)
			c.pass(60)
			parttest.Equal(t, "rereads in the end", c.rereads, 1)
			parttest.Equal(t, "the warning names the peer", strings.Contains(fmt.Sprint(c.node.Warnings()), "differ from those of b (2)"), true)
			parttest.Equal(t, "log lines", strings.Count(c.log.String(), "b (2)"), 1)
			c.peer = c.node.About()
			c.pass(1)
			parttest.Equal(t, "warnings once they agree", len(c.node.Warnings()), 0)
		})
	}
}

func TestOverridesThatKeepChangingOrLackAHashAreNoDifference(t *testing.T) {
	c := newComparison(t)
	for i := range 30 {
		c.peer = fabric.About{Overrides: 1, OverridesHash: uint64(i + 1)}
		c.pass(2)
	}
	c.peer = fabric.About{Overrides: 1}
	c.pass(30)
	parttest.Equal(t, "rereads", c.rereads, 0)
	parttest.Equal(t, "the log", c.log.String(), "")
}

func TestANodesErrorIsShownAndIsNoSilence(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.nodes[1].scanning <- struct{}{}
	found, _ := c.nodes[0].Inspect(context.Background(), admin.Query{Key: "k"})
	parttest.Equal(t, "the warnings", fmt.Sprint(found.Warnings), "[b (2) could not answer: it is busy with other searches]")
	parttest.Equal(t, "unanswered", fmt.Sprint(found.Unanswered), "[b (2) old (3)]")
	parttest.Equal(t, "silent", fmt.Sprint(found.Silent()), "[old (3)]")
}

func TestANodeOfAnEarlierReleaseIsSentNoError(t *testing.T) {
	node := newCluster(t).nodes[0]
	parttest.Equal(t, "the answer to an earlier release", string(node.Answer([]byte(`{"Kind":"later"}`))), "")
	text, _ := json.Marshal(question{Kind: "later", Within: time.Second})
	parttest.Equal(t, "the error for this one", readAnswer(node.Answer(text)).Error, "its release does not know the question")
}
