// What one end has seen of one exchange, and waiting for it to see more.

package main

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"sync"
	"time"
)

// A monitor guards state that goroutines wait on.
type monitor struct {
	mutex   sync.Mutex
	changed chan struct{}
}

func (m *monitor) update(change func()) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	change()
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

// await calls holds under the lock until it is true. It returns false if the limit passes first.
func (m *monitor) await(limit time.Duration, holds func() bool) bool {
	expired := time.After(limit)
	for {
		m.mutex.Lock()
		if holds() {
			m.mutex.Unlock()
			return true
		}
		if m.changed == nil {
			m.changed = make(chan struct{})
		}
		changed := m.changed
		m.mutex.Unlock()
		select {
		case <-changed:
		case <-expired:
			return false
		}
	}
}

// progress is how much of a message has been sent or seen. Interim responses count as heads.
type progress struct {
	heads, bytes int
	whole        bool
}

func (p progress) covers(other progress) bool {
	return p.heads >= other.heads && p.bytes >= other.bytes && (p.whole || !other.whole)
}

// An observer records the message that one end receives, without its framing.
type observer struct {
	monitor
	progress
	head, tail []string
	body       []byte
	// How the stream or the connection ended, once it has.
	closed string
	// Whether the script waited for that. If not, it may come at any time and is left out of the transcript.
	closeAwaited bool
	// An end that has reset or closed sees nothing more.
	stopped bool
}

func (o *observer) record(change func()) {
	o.update(func() {
		if !o.stopped {
			change()
		}
	})
}

func fieldLines(fields []field) (lines []string) {
	for _, each := range fields {
		value := strconv.QuoteToASCII(each.value)
		if len(value) > 200 {
			value = digest([]byte(each.value))
		}
		lines = append(lines, each.name+": "+value)
	}
	return lines
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return fmt.Sprintf("%d bytes, SHA-256 %x", len(data), sum[:6])
}

func (o *observer) sawHead(line string, fields []field) {
	o.record(func() { o.head, o.heads = append(append(o.head, line), fieldLines(fields)...), o.heads+1 })
}

func (o *observer) Write(data []byte) (int, error) {
	o.record(func() { o.body, o.bytes = append(o.body, data...), o.bytes+len(data) })
	return len(data), nil
}

func (o *observer) sawEnd(trailers []field) {
	o.record(func() { o.tail, o.whole = append(o.tail, fieldLines(trailers)...), true })
}

func (o *observer) sawClose(how string) {
	o.record(func() {
		if o.closed == "" {
			o.closed = how
		}
	})
}

func (o *observer) sawViolation(what string) { o.record(func() { o.tail = append(o.tail, what) }) }

func (o *observer) stop() { o.update(func() { o.stopped = true }) }

// awaitProgress gives up only if nothing arrives for a whole timeout. A window of one byte is slow on a busy machine.
func (o *observer) awaitProgress(sent progress) bool {
	var latest progress
	for ended := false; !ended && !latest.covers(sent); {
		before := latest
		if !o.await(timeout, func() bool {
			latest, ended = o.progress, o.whole || o.closed != ""
			return ended || latest != before
		}) {
			break
		}
	}
	return latest.covers(sent)
}

func (o *observer) awaitClose() bool {
	o.update(func() { o.closeAwaited = true })
	return o.await(timeout, func() bool { return o.closed != "" })
}

func (o *observer) transcript(prefix string) (lines []string) {
	o.update(func() {
		lines = append(append(append(lines, o.head...), "body of "+digest(o.body)), o.tail...)
		lines = append(lines, map[bool]string{true: "ended whole", false: "did not end"}[o.whole])
		if o.closeAwaited || !o.whole && o.closed != "" {
			lines = append(lines, "then "+o.closed)
		}
	})
	for nth := range lines {
		lines[nth] = prefix + " | " + lines[nth]
	}
	return lines
}
