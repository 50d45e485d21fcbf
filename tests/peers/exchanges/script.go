// Scripts: the order in which the two ends of an exchange send, wait and fail.
//
// Sending never blocks a script, and both ends always read. A script waits only for what the other end must see, and
// lets everything arrive before it cuts anything. So what is seen does not depend on timing.

package main

import (
	"fmt"
	"time"
)

type side int

const (
	client side = iota
	server
)

func (s side) other() side    { return 1 - s }
func (s side) String() string { return [...]string{"client", "server"}[s] }

// A part is a head, a piece of a body or the end of a message.
type part struct {
	text string
	send func()
	adds progress
}

// An exchange is a request and its response. Each array is indexed by side.
type exchange struct {
	number int
	unsent [2][]part
	sent   [2]progress
	seen   [2]observer
	// The client sends no body before the server's first head.
	waitsForHead bool
	// How many heads the server sends, the final one included.
	responseHeads int
}

func (e *exchange) add(from side, text string, adds progress, send func()) {
	e.unsent[from] = append(e.unsent[from], part{text, send, adds})
	if from == server {
		e.responseHeads += adds.heads
	}
}

func (e *exchange) finished() bool { return len(e.unsent[client])+len(e.unsent[server]) == 0 }

func (e *exchange) transcript() []string {
	request := e.seen[server].transcript(fmt.Sprintf("#%d server", e.number))
	return append(request, e.seen[client].transcript(fmt.Sprintf("#%d client", e.number))...)
}

type step struct {
	text string
	run  func() bool
}

type script struct {
	random random
	steps  []step
}

func (s *script) step(e *exchange, actor side, text string, run func() bool) {
	s.steps = append(s.steps, step{fmt.Sprintf("#%d %v %s", e.number, actor, text), run})
}

func (s *script) do(e *exchange, actor side, text string, action func()) {
	s.step(e, actor, text, func() bool { action(); return true })
}

func (s *script) sendNext(e *exchange, from side) {
	next, sent := e.unsent[from][0], e.sent[from]
	e.unsent[from] = e.unsent[from][1:]
	e.sent[from] = progress{sent.heads + next.adds.heads, sent.bytes + next.adds.bytes, next.adds.whole}
	s.do(e, from, "sends "+next.text, next.send)
	if s.random.oneIn(8) {
		pause := time.Duration(1+s.random.IntN(30)) * time.Millisecond
		s.do(e, from, fmt.Sprint("pauses for ", pause), func() { time.Sleep(pause) })
	}
}

func (s *script) sendRest(e *exchange, from side) {
	for len(e.unsent[from]) > 0 {
		s.sendNext(e, from)
	}
}

// receive waits until one end has seen all that the other has sent so far.
func (s *script) receive(e *exchange, at side) {
	sent := e.sent[at.other()]
	s.step(e, at, fmt.Sprintf("waits for %+v", sent), func() bool { return e.seen[at].awaitProgress(sent) })
}

func (s *script) settle(e *exchange) {
	s.receive(e, server)
	s.receive(e, client)
}

func (s *script) awaitClose(e *exchange, at side) {
	s.step(e, at, "waits for the close or reset", e.seen[at].awaitClose)
}

// open sends the request's head, and waits until the server has it.
func (s *script) open(e *exchange) {
	s.sendNext(e, client)
	s.receive(e, server)
}

// converse sends up to limit more parts of an open exchange, and waits until they have arrived. The server answers
// after the upload, before it, or while it goes on.
func (s *script) converse(e *exchange, limit int) {
	order := pick(s.random, "request first", "request first", "response first", "duplex")
	if e.waitsForHead && limit > 0 {
		s.sendNext(e, server)
		s.receive(e, client)
		limit--
	}
	for ; limit > 0 && !e.finished(); limit-- {
		from := client
		if order == "response first" || order == "duplex" && s.random.oneIn(2) {
			from = server
		}
		if len(e.unsent[from]) == 0 {
			from = from.other()
		}
		s.sendNext(e, from)
		if s.random.oneIn(2) || len(e.unsent[from]) == 0 && order != "duplex" {
			s.receive(e, from.other())
		}
	}
	s.settle(e)
}

const allParts = 1 << 30

// converseInPart leaves at least one part unsent.
func (s *script) converseInPart(e *exchange) {
	s.converse(e, s.random.IntN(len(e.unsent[client])+len(e.unsent[server])))
}

// abort has one end give up on a settled exchange, and waits until the other learns of it.
func (s *script) abort(e *exchange, by side, text string, action func()) {
	s.do(e, by, text, func() { e.seen[by].stop(); action() })
	s.awaitClose(e, by.other())
}

// run returns the steps as text, and a line for the step that failed, if one did.
func (s *script) run() (result report) {
	for _, each := range s.steps {
		result.Script = append(result.Script, each.text)
		if result.Seen == nil && !each.run() {
			result.Seen = []string{"STUCK at " + each.text}
		}
	}
	return result
}

// A queue runs actions in order, in the background.
type queue chan func()

func newQueue() queue {
	q := make(queue, 1<<10)
	go func() {
		for action := range q {
			action()
		}
	}()
	return q
}
