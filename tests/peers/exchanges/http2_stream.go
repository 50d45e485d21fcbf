// What an end does on one HTTP/2 stream. Methods that start with "send" lock the connection; the others need it locked.

package main

import (
	"math"
	"strings"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

func (s *http2Stream) isOpen() bool { return !s.conn.closed && s.conn.streams[s.id] == s }

func (s *http2Stream) ended(sent, got bool) {
	if s.sentEnd, s.gotEnd = s.sentEnd || sent, s.gotEnd || got; s.sentEnd && s.gotEnd {
		delete(s.conn.streams, s.id)
	}
}

func (s *http2Stream) receivedEnd(trailers []field) {
	s.seen.sawEnd(trailers)
	s.ended(false, true)
}

func (s *http2Stream) returnWindow() {
	if s.unreturned > 0 && !s.stalled && !s.gotEnd && s.isOpen() {
		_ = s.conn.framer.WriteWindowUpdate(s.id, uint32(s.unreturned))
		s.unreturned = 0
	}
}

func (s *http2Stream) writeHeaders(fields []field, end bool) {
	c := s.conn
	for _, each := range fields {
		_ = c.encoder.WriteField(hpack.HeaderField{Name: strings.ToLower(each.name), Value: each.value})
	}
	first := c.block.Next(defaultFrameSize)
	_ = c.framer.WriteHeaders(http2.HeadersFrameParam{
		StreamID: s.id, BlockFragment: first, EndStream: end, EndHeaders: c.block.Len() == 0,
	})
	for c.block.Len() > 0 {
		next := c.block.Next(defaultFrameSize)
		_ = c.framer.WriteContinuation(s.id, c.block.Len() == 0, next)
	}
	s.ended(end, false)
}

func (s *http2Stream) sendHeaders(fields []field, end bool) {
	s.conn.update(func() {
		if s.isOpen() {
			s.writeHeaders(fields, end)
		}
	})
}

// sendData sends frames of at most frameSize, as the windows allow. Padding is left out where it does not fit.
func (s *http2Stream) sendData(data []byte, frameSize int, padded, end bool) {
	const padding = 7
	c := s.conn
	for done := false; !done; c.update(func() {}) {
		c.await(math.MaxInt64, func() bool {
			wrote := false
			for done = !s.isOpen(); !done; wrote = true {
				room := max(0, min(c.sendWindow, c.peer.window+s.credit, c.peer.frameSize))
				size := min(len(data), frameSize, room)
				if size == 0 && len(data) > 0 {
					return wrote
				}
				cost, pad := size, []byte(nil)
				if padded && size+padding+1 <= room {
					cost, pad = size+padding+1, make([]byte, padding)
				}
				done = size == len(data)
				_ = c.framer.WriteDataPadded(s.id, end && done, data[:size], pad)
				data, c.sendWindow, s.credit = data[size:], c.sendWindow-cost, s.credit-cost
				s.ended(end && done, false)
			}
			return true
		})
	}
}

func (s *http2Stream) sendReset(code http2.ErrCode) {
	s.conn.update(func() {
		_ = s.conn.framer.WriteRSTStream(s.id, code)
		delete(s.conn.streams, s.id)
	})
}

// sendWindowAgain ends a stall.
func (s *http2Stream) sendWindowAgain() {
	s.conn.update(func() {
		s.stalled = false
		s.returnWindow()
	})
}
