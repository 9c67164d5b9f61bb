package usage

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/natslimit/natslimit/limiter/admin"
)

// cursor is where an export has got to. As text it is in base64: a checksum, the time, the length of the scope in
// one byte, the scope and the key. The checksum also covers the query, so a cursor is refused by any other.
type cursor struct {
	at    int64
	after Mark
}

const (
	checksumSize = 4
	cursorHead   = checksumSize + 8 + 1
	// latestTime bounds a cursor's time, which keeps the arithmetic of periods from overflowing.
	latestTime = 1 << 62
)

var errBadCursor = errors.New("after is not the next of a page of this query; repeat the query as it was, or leave after out to start again")

func checksumOf(body []byte, q admin.UsageQuery) uint32 {
	return crc32.ChecksumIEEE(fmt.Appendf(nil, "%q %q %q %q %t %s", q.Rule, q.Name, q.Key, q.Match, q.Previous, body))
}

func (c cursor) text(q admin.UsageQuery) string {
	data := binary.BigEndian.AppendUint64(make([]byte, checksumSize), uint64(c.at))
	data = append(data, byte(len(c.after.Scope)))
	data = append(data, c.after.Scope...)
	data = append(data, c.after.Key...)
	binary.BigEndian.PutUint32(data, checksumOf(data[checksumSize:], q))
	return base64.RawURLEncoding.EncodeToString(data)
}

func readCursor(text string, q admin.UsageQuery) (cursor, error) {
	data, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(data) < cursorHead || binary.BigEndian.Uint32(data) != checksumOf(data[checksumSize:], q) {
		return cursor{}, errBadCursor
	}
	at := binary.BigEndian.Uint64(data[checksumSize:])
	scopeSize, rest := int(data[cursorHead-1]), data[cursorHead:]
	if at > latestTime || scopeSize > len(rest) {
		return cursor{}, errBadCursor
	}
	return cursor{at: int64(at), after: Mark{Scope: rest[:scopeSize], Key: rest[scopeSize:]}}, nil
}
