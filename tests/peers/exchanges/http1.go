// HTTP/1.1 scenarios: one client connection, with some exchanges that keep it alive and then one that ends it.

package main

import (
	"fmt"
	"io"
	"net"
	"strconv"
)

type http1Scenario struct {
	script
	host      string
	exchanges []*http1Exchange
}

func newHTTP1(r random, host string) scenario {
	s := &http1Scenario{script: script{random: r}, host: host}
	for range r.IntN(3) {
		pick(r, s.keptAlive, s.keptAlive, s.pipelined)()
	}
	pick(r, s.keptAlive, s.halfClosed, s.closedByClient, s.closedByServer, s.http10, s.uploadRefused, s.upgraded,
		s.abortedByClient, s.abortedByServer)()
	return s
}

func (s *http1Scenario) next() *http1Exchange {
	e := &http1Exchange{exchange: exchange{number: len(s.exchanges)}, random: s.random}
	s.exchanges = append(s.exchanges, e)
	return e
}

// requested returns a new exchange that lacks only its final response.
func (s *http1Scenario) requested(mayExpect bool, fields ...field) *http1Exchange {
	e, framing := s.next(), pick(s.random, noBody, byLength, chunked)
	if mayExpect && framing != noBody && s.random.oneIn(4) {
		fields, e.waitsForHead = append(fields, field{"Expect", "100-continue"}), true
	}
	if s.random.oneIn(4) {
		fields = append(fields, field{"TE", "trailers"})
	}
	e.request(s.host, "HTTP/1.1", framing, fields...)
	// A server may ignore the expectation, and the client then sends its body anyway.
	if e.waitsForHead = e.waitsForHead && !s.random.oneIn(4); e.waitsForHead {
		e.interim(100)
	}
	for _, status := range s.random.interimStatuses() {
		e.interim(status)
	}
	return e
}

func (s *http1Scenario) ordinary(mayExpect bool, fields ...field) *http1Exchange {
	e := s.requested(mayExpect, fields...)
	e.response("HTTP/1.1", s.random.status(), pick(s.random, byLength, chunked))
	return e
}

func (s *http1Scenario) complete(e *http1Exchange) {
	s.open(&e.exchange)
	s.converse(&e.exchange, allParts)
}

// completeInOrder has the server read the whole request before it answers.
func (s *http1Scenario) completeInOrder(e *http1Exchange) {
	s.sendRest(&e.exchange, client)
	s.receive(&e.exchange, server)
	s.sendRest(&e.exchange, server)
	s.receive(&e.exchange, client)
}

func (s *http1Scenario) keptAlive() { s.complete(s.ordinary(true)) }

func (s *http1Scenario) pipelined() { s.sendAhead(2+s.random.IntN(3), false) }

func (s *http1Scenario) halfClosed() { s.sendAhead(pick(s.random, 1, 1, 2), true) }

func (s *http1Scenario) sendAhead(count int, halfClose bool) {
	var batch []*http1Exchange
	for nth := range count {
		batch = append(batch, s.ordinary(false))
		s.sendRest(&batch[nth].exchange, client)
	}
	if last := batch[count-1]; halfClose {
		s.do(&last.exchange, client, "sends FIN", func() { last.conns[client].Load().closeWrite() })
	}
	for _, e := range batch {
		s.completeInOrder(e)
	}
}

func (s *http1Scenario) close(e *http1Exchange, by side, reset bool) {
	text := map[bool]string{false: "closes", true: "resets the connection"}[reset]
	s.abort(&e.exchange, by, text, func() { e.conns[by].Load().close(reset) })
}

func (s *http1Scenario) closedByClient() {
	e := s.ordinary(true, field{"Connection", "close"})
	s.complete(e)
	s.close(e, server, false)
}

// The client does not wait for the close, as a proxy may frame the response anew and keep the connection.
func (s *http1Scenario) closedByServer() {
	e := s.requested(true)
	framing := pick(s.random, byLength, chunked, untilClose, untilClose)
	if framing != chunked && s.random.oneIn(2) {
		e.response("HTTP/1.0", s.random.status(), framing)
	} else {
		e.response("HTTP/1.1", s.random.status(), framing, field{"Connection", "close"})
	}
	s.complete(e)
}

func (s *http1Scenario) http10() {
	e := s.next()
	e.request(s.host, "HTTP/1.0", pick(s.random, noBody, byLength))
	e.response(pick(s.random, "HTTP/1.0", "HTTP/1.1"), s.random.status(), pick(s.random, byLength, untilClose))
	s.completeInOrder(e)
	s.close(e, server, false)
}

// The server answers Expect with a final status, so the client never sends its body.
func (s *http1Scenario) uploadRefused() {
	e := s.next()
	e.request(s.host, "HTTP/1.1", chunked, field{"Expect", "100-continue"})
	e.response("HTTP/1.1", pick(s.random, 401, 413, 417), byLength, field{"Connection", "close"})
	s.open(&e.exchange)
	s.sendRest(&e.exchange, server)
	s.receive(&e.exchange, client)
	s.close(e, client, false)
}

// After the 101 each direction carries raw bytes, and ends with a FIN of its own.
func (s *http1Scenario) upgraded() {
	e := s.next()
	fields := []field{{"Connection", "Upgrade"}, {"Upgrade", pick(s.random, "websocket", "SPDY/3.1", "tcp")}}
	e.method, e.waitsForHead = "GET", true
	e.request(s.host, "HTTP/1.1", untilClose, fields...)
	e.response("HTTP/1.1", 101, untilClose, fields...)
	s.complete(e)
}

func (s *http1Scenario) abortedByClient() {
	e := s.ordinary(true)
	s.open(&e.exchange)
	s.converseInPart(&e.exchange)
	s.close(e, client, s.random.oneIn(2))
}

// The final head is always sent, because a proxy answers 502 in place of a missing one.
func (s *http1Scenario) abortedByServer() {
	e := s.requested(false)
	framing := e.response("HTTP/1.1", 200, pick(s.random, byLength, chunked, untilClose))
	s.open(&e.exchange)
	for e.sent[server].heads < e.responseHeads {
		s.sendNext(&e.exchange, server)
	}
	for len(e.unsent[server]) > 1 && !s.random.oneIn(3) {
		s.sendNext(&e.exchange, server)
	}
	if s.random.oneIn(2) {
		s.sendRest(&e.exchange, client)
	}
	s.settle(&e.exchange)
	if !e.sent[server].whole {
		s.close(e, server, framing == untilClose || s.random.oneIn(2))
	} else {
		s.converse(&e.exchange, allParts)
	}
}

func (s *http1Scenario) serve(socket *net.TCPConn) {
	conn := newHTTP1Conn(socket)
	latest := &observer{}
	defer func() { latest.sawClose("the connection ended") }()
	for {
		line, fields, err := conn.readHead()
		if err != nil {
			return
		}
		number, err := strconv.Atoi(lookup(fields, "X-Exchange"))
		if err != nil || number >= len(s.exchanges) {
			s.exchanges[0].seen[server].sawViolation(fmt.Sprintf("the unknown request %.80q", line))
			return
		}
		s.exchanges[number].conns[server].Store(conn)
		latest = &s.exchanges[number].seen[server]
		latest.sawHead(line, fields)
		if conn.readBody(fields, lookup(fields, "Upgrade") != "", latest) != nil {
			return
		}
	}
}

func (s *http1Scenario) readResponses(conn *http1Conn) {
	defer func() {
		for _, e := range s.exchanges {
			e.seen[client].sawClose("the connection ended")
		}
	}()
	for _, e := range s.exchanges {
		if conn.readResponse(e.method, &e.seen[client]) != nil {
			return
		}
	}
	if extra, _ := io.ReadAll(conn.reader); len(extra) > 0 {
		s.exchanges[len(s.exchanges)-1].seen[client].sawViolation(fmt.Sprintf("after the response, %.80q", extra))
	}
}

func (s *http1Scenario) play(address string) report {
	conn := newHTTP1Conn(dial(address))
	defer conn.close(false)
	for _, e := range s.exchanges {
		e.conns[client].Store(conn)
	}
	go s.readResponses(conn)
	result := s.run()
	for _, e := range s.exchanges {
		result.Seen = append(result.Seen, e.transcript()...)
	}
	return result
}
