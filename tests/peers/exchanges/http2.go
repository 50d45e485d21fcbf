// HTTP/2 scenarios: streams that run at once, each with a script of its own.

package main

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"

	"golang.org/x/net/http2"
)

type http2Scenario struct {
	random    random
	host      string
	settings  [2]settings
	exchanges []*http2Exchange
	address   string

	// Guards the client's connections. It uses the last, and dials again after a GOAWAY.
	dialling sync.Mutex
	conns    []*http2Conn
}

func newHTTP2(r random, host string) scenario {
	s := &http2Scenario{random: r, host: host}
	for side := range s.settings {
		window := pick(r, 1, 100, 5000, defaultWindow, defaultWindow, 1<<20)
		s.settings[side] = settings{window, pick(r, defaultFrameSize, 1<<20), noLimit}
	}
	pick(r, s.independent, s.independent, s.limited, s.allAtOnce, s.stalled, s.goingAway)()
	return s
}

// finish completes an open exchange, or has one end reset it on the way.
func (s *http2Scenario) finish(e *http2Exchange) {
	r := s.random
	if !r.oneIn(4) {
		e.converse(&e.exchange, allParts)
		return
	}
	e.converseInPart(&e.exchange)
	// REFUSED_STREAM is left out, as it lets a proxy send the request again.
	by, code := pick(r, client, server), pick(r, http2.ErrCodeCancel, http2.ErrCodeInternal, http2.ErrCodeProtocol,
		http2.ErrCodeEnhanceYourCalm, http2.ErrCodeInadequateSecurity, http2.ErrCodeNo)
	e.abort(&e.exchange, by, fmt.Sprint("sends RST_STREAM ", code), func() {
		e.sends[by] <- func() { e.streams[by].sendReset(code) }
	})
}

func (s *http2Scenario) opened() *http2Exchange {
	e := s.ordinary()
	e.open(&e.exchange)
	return e
}

func (s *http2Scenario) independent() {
	for range 1 + s.random.IntN(5) {
		s.finish(s.opened())
	}
}

func (s *http2Scenario) limited() {
	s.settings[server].streams = 1 + s.random.IntN(3)
	for range 4 + s.random.IntN(8) {
		s.finish(s.opened())
	}
}

// openTogether returns exchanges that go on only once the server has all of their requests.
func (s *http2Scenario) openTogether(count int) (group []*http2Exchange) {
	for range count {
		group = append(group, s.opened())
	}
	for _, e := range group {
		e.step(&e.exchange, server, "waits for the other requests", func() bool {
			return all(group, func(other *http2Exchange) bool { return other.seen[server].awaitProgress(progress{heads: 1}) })
		})
	}
	return group
}

func (s *http2Scenario) allAtOnce() {
	for _, e := range s.openTogether(10 + s.random.IntN(40)) {
		s.finish(e)
	}
}

// One end returns no window for some streams until the others, which start later, are done.
func (s *http2Scenario) stalled() {
	at, stalling := pick(s.random, client, server), make([]*http2Exchange, 1+s.random.IntN(4))
	s.settings[at].window = defaultWindow
	for nth := range stalling {
		stalling[nth] = s.bulky(at.other())
		stalling[nth].streams[at].stalled = true
	}
	var others []*http2Exchange
	for range 1 + s.random.IntN(3) {
		e := s.ordinary()
		e.step(&e.exchange, at, "waits until the windows of the stalled streams are full", func() bool {
			return all(stalling, func(it *http2Exchange) bool { return it.seen[at].awaitProgress(progress{bytes: defaultWindow}) })
		})
		e.open(&e.exchange)
		s.finish(e)
		others = append(others, e)
	}
	for _, e := range stalling {
		e.open(&e.exchange)
		e.sendRest(&e.exchange, client)
		e.sendRest(&e.exchange, server)
		e.do(&e.exchange, at, "returns no window until the other streams are done", func() {
			for _, other := range others {
				<-other.done
			}
			e.streams[at].sendWindowAgain()
		})
		e.settle(&e.exchange)
	}
}

// One end sends GOAWAY. The open streams finish, and later ones take a new connection.
func (s *http2Scenario) goingAway() {
	by, group, sent := pick(s.random, client, server), s.openTogether(1+s.random.IntN(4)), make(chan struct{})
	first := group[0]
	first.step(&first.exchange, by, "sends GOAWAY", func() bool {
		defer close(sent)
		return first.streams[by].conn.goAway()
	})
	afterGoAway := func(e *http2Exchange) {
		e.do(&e.exchange, by, "waits for the GOAWAY", func() {
			select {
			case <-sent:
			case <-first.done:
			}
		})
	}
	for _, e := range group {
		afterGoAway(e)
		s.finish(e)
	}
	for range 1 + s.random.IntN(3) {
		e := s.ordinary()
		afterGoAway(e)
		e.open(&e.exchange)
		s.finish(e)
	}
}

func all(exchanges []*http2Exchange, holds func(*http2Exchange) bool) bool {
	for _, e := range exchanges {
		if !holds(e) {
			return false
		}
	}
	return true
}

func (s *http2Scenario) clientConn() *http2Conn {
	s.dialling.Lock()
	defer s.dialling.Unlock()
	usable := false
	if len(s.conns) > 0 {
		last := s.conns[len(s.conns)-1]
		last.update(func() { usable = !last.draining })
	}
	if !usable {
		s.conns = append(s.conns, newHTTP2Conn(dial(s.address), s.settings[client], nil))
	}
	return s.conns[len(s.conns)-1]
}

func (s *http2Scenario) serve(socket *net.TCPConn) {
	preface := make([]byte, len(http2.ClientPreface))
	if _, err := io.ReadFull(socket, preface); err != nil || string(preface) != http2.ClientPreface {
		if err == nil {
			s.exchanges[0].seen[server].sawViolation("a connection that is not HTTP/2")
		}
		_ = socket.Close()
		return
	}
	newHTTP2Conn(socket, s.settings[server], func(fields []field) *http2Stream {
		number, err := strconv.Atoi(lookup(fields, "x-exchange"))
		if err != nil || number >= len(s.exchanges) {
			s.exchanges[0].seen[server].sawViolation("an unknown request")
			return nil
		}
		e := s.exchanges[number]
		if e.arrived.Swap(true) {
			e.seen[server].sawViolation("the request came again")
			return nil
		}
		return &e.streams[server]
	})
}

func (s *http2Scenario) play(address string) report {
	s.address = address
	reports := make([]report, len(s.exchanges))
	for nth, e := range s.exchanges {
		go func() {
			reports[nth] = e.run()
			close(e.done)
		}()
	}
	result := report{Script: []string{fmt.Sprintf("settings of client and server: %+v", s.settings)}}
	for nth, e := range s.exchanges {
		<-e.done
		result.Script = append(result.Script, reports[nth].Script...)
		result.Seen = append(append(result.Seen, reports[nth].Seen...), e.transcript()...)
	}
	s.dialling.Lock()
	defer s.dialling.Unlock()
	for _, conn := range s.conns {
		_ = conn.socket.Close()
	}
	return result
}
