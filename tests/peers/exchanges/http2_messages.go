// Random HTTP/2 requests and responses, as the parts that a script sends.

package main

import (
	"fmt"
	"strconv"
	"sync/atomic"
)

// framesPerPiece bounds the work of a case with tiny frames or windows.
const framesPerPiece = 300

type http2Exchange struct {
	exchange
	script
	scenario *http2Scenario
	streams  [2]http2Stream
	sends    [2]queue
	arrived  atomic.Bool
	done     chan struct{}
}

func (s *http2Scenario) next() *http2Exchange {
	e := &http2Exchange{exchange: exchange{number: len(s.exchanges)}, script: script{random: s.random}, scenario: s}
	e.sends, e.done = [2]queue{newQueue(), newQueue()}, make(chan struct{})
	e.streams[client].seen, e.streams[server].seen = &e.seen[client], &e.seen[server]
	s.exchanges = append(s.exchanges, e)
	return e
}

func (e *http2Exchange) headers(from side, fields []field, adds progress) {
	opens := from == client && adds.heads == 1
	text := fmt.Sprintf("HEADERS %.60q, END_STREAM %v", fields, adds.whole)
	e.add(from, text, adds, func() {
		e.sends[from] <- func() {
			if opens {
				e.scenario.clientConn().open(&e.streams[client], fields, adds.whole)
			} else {
				e.streams[from].sendHeaders(fields, adds.whole)
			}
		}
	})
}

func (e *http2Exchange) data(from side, data []byte, frameSize int, padded, end bool) {
	text := fmt.Sprintf("%d bytes in frames of %d, padded %v, END_STREAM %v", len(data), frameSize, padded, end)
	e.add(from, text, progress{bytes: len(data), whole: end}, func() {
		e.sends[from] <- func() { e.streams[from].sendData(data, frameSize, padded, end) }
	})
}

func (e *http2Exchange) message(from side, fields []field, withBody bool) {
	r := e.random
	fields = append(fields, r.fields()...)
	if !withBody {
		e.headers(from, fields, progress{heads: 1, whole: true})
		return
	}
	frameSize := pick(r, 1, 10, 1000, defaultFrameSize, 1<<20)
	pieces, length := r.pieces(framesPerPiece * min(frameSize, e.scenario.settings[from.other()].window))
	trailers, announcement := r.trailers()
	if r.oneIn(3) && length > 0 {
		fields = append(fields, field{"content-length", strconv.Itoa(length)})
	}
	e.headers(from, append(fields, announcement...), progress{heads: 1})
	if trailers == nil && (pieces == nil || r.oneIn(2)) {
		pieces = append(pieces, nil)
	}
	for nth, piece := range pieces {
		e.data(from, piece, frameSize, r.oneIn(6), trailers == nil && nth == len(pieces)-1)
	}
	if trailers != nil {
		e.headers(from, trailers, progress{whole: true})
	}
}

func (e *http2Exchange) requestFields(method, target string) []field {
	return []field{
		{":method", method}, {":scheme", "http"}, {":authority", e.scenario.host}, {":path", target},
		{"x-exchange", strconv.Itoa(e.number)},
	}
}

func statusField(status int) []field { return []field{{":status", strconv.Itoa(status)}} }

func (s *http2Scenario) ordinary() *http2Exchange {
	e, r := s.next(), s.random
	withBody := !r.oneIn(3)
	method, status, interims := r.method(withBody), r.status(), r.interimStatuses()
	fields := append(e.requestFields(method, r.target(false)), pick(r, nil, nil, []field{{"te", "trailers"}},
		[]field{{"te", "trailers"}, {"content-type", "application/grpc"}},
		[]field{{"cookie", "a=1"}, {"cookie", "b=2"}})...)
	if e.waitsForHead = withBody && r.oneIn(8); e.waitsForHead {
		fields, interims = append(fields, field{"expect", "100-continue"}), append([]int{100}, interims...)
	}
	e.message(client, fields, withBody)
	for _, interim := range interims {
		e.headers(server, append(statusField(interim), interimFields(interim)...), progress{heads: 1})
	}
	e.message(server, statusField(status), method != "HEAD" && status != 204 && status != 304 && !r.oneIn(6))
	return e
}

// bulky returns an exchange in which one end sends more than the usual windows hold.
func (s *http2Scenario) bulky(sender side) *http2Exchange {
	e := s.next()
	e.headers(client, e.requestFields("POST", "/bulk"), progress{heads: 1, whole: sender != client})
	e.headers(server, statusField(200), progress{heads: 1})
	frameSize := pick(s.random, 20, defaultFrameSize)
	e.data(sender, s.random.bytes(min(2_000_000, 30_000*frameSize)), frameSize, false, true)
	if sender == client {
		e.data(server, nil, defaultFrameSize, false, true)
	}
	return e
}
