// One end of an HTTP/2 connection, frame by frame. It keeps to flow control and to the peer's stream limit.

package main

import (
	"bufio"
	"bytes"
	"fmt"
	"math"
	"net"
	"strings"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const defaultWindow, defaultFrameSize, noLimit = 65_535, 16_384, math.MaxInt32

type settings struct{ window, frameSize, streams int }

// The monitor guards the connection and its streams. Frames are encoded under it, and written in the background.
type http2Conn struct {
	monitor
	socket     *net.TCPConn
	unwritten  bytes.Buffer
	framer     *http2.Framer
	block      bytes.Buffer
	encoder    *hpack.Encoder
	own, peer  settings
	sendWindow int
	// The streams that count against the limit.
	streams map[uint32]*http2Stream
	lastID  uint32
	// Finds the stream for a new request. Nil at a client.
	accept func(fields []field) *http2Stream

	gotSettings, settingsAcked, pingAcked, draining, closed bool
}

type http2Stream struct {
	conn *http2Conn
	id   uint32
	seen *observer
	// The peer's WINDOW_UPDATEs less the bytes sent. The send window is this plus the peer's initial window.
	credit int
	// Bytes received for which no window has been returned. They add up while the stream is stalled.
	unreturned int

	stalled, gotHead, sentEnd, gotEnd bool
}

func newHTTP2Conn(socket *net.TCPConn, own settings, accept func([]field) *http2Stream) *http2Conn {
	c := &http2Conn{socket: socket, own: own, accept: accept, sendWindow: defaultWindow}
	c.peer, c.streams = settings{defaultWindow, defaultFrameSize, noLimit}, map[uint32]*http2Stream{}
	c.encoder = hpack.NewEncoder(&c.block)
	c.framer = http2.NewFramer(&c.unwritten, bufio.NewReader(socket))
	c.framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	c.framer.SetMaxReadFrameSize(uint32(own.frameSize))
	if accept == nil {
		c.unwritten.WriteString(http2.ClientPreface)
	}
	_ = c.framer.WriteSettings(
		http2.Setting{ID: http2.SettingInitialWindowSize, Val: uint32(own.window)},
		http2.Setting{ID: http2.SettingMaxFrameSize, Val: uint32(own.frameSize)},
		http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: uint32(own.streams)})
	go c.writeFrames()
	go c.readFrames()
	return c
}

func (c *http2Conn) writeFrames() {
	for closed := false; !closed; {
		var data []byte
		c.await(math.MaxInt64, func() bool {
			data, closed = bytes.Clone(c.unwritten.Bytes()), c.closed
			c.unwritten.Reset()
			return len(data) > 0 || closed
		})
		_, _ = c.socket.Write(data)
	}
}

func (c *http2Conn) readFrames() {
	for {
		frame, err := c.framer.ReadFrame()
		if err != nil {
			c.update(func() {
				c.closed = true
				for _, stream := range c.streams {
					stream.seen.sawClose(fmt.Sprint("the connection ended: ", err))
				}
			})
			return
		}
		c.update(func() { c.handle(frame) })
	}
}

func (c *http2Conn) handle(frame http2.Frame) {
	stream := c.streams[frame.Header().StreamID]
	switch frame := frame.(type) {
	case *http2.SettingsFrame:
		c.handleSettings(frame)
	case *http2.PingFrame:
		if c.pingAcked = c.pingAcked || frame.IsAck(); !frame.IsAck() {
			_ = c.framer.WritePing(true, frame.Data)
		}
	case *http2.GoAwayFrame:
		c.draining = true
	case *http2.WindowUpdateFrame:
		if frame.StreamID == 0 {
			c.sendWindow += int(frame.Increment)
		} else if stream != nil {
			stream.credit += int(frame.Increment)
		}
	case *http2.RSTStreamFrame:
		if stream != nil {
			stream.seen.sawClose(fmt.Sprint("RST_STREAM ", frame.ErrCode))
			delete(c.streams, stream.id)
		}
	case *http2.MetaHeadersFrame:
		c.handleHeaders(stream, frame)
	case *http2.DataFrame:
		if frame.Length > 0 {
			_ = c.framer.WriteWindowUpdate(0, frame.Length)
		}
		if stream != nil {
			_, _ = stream.seen.Write(frame.Data())
			if stream.unreturned += int(frame.Length); frame.StreamEnded() {
				stream.receivedEnd(nil)
			}
			stream.returnWindow()
		}
	}
}

func (c *http2Conn) handleSettings(frame *http2.SettingsFrame) {
	if frame.IsAck() {
		c.settingsAcked = true
		return
	}
	for id, setting := range map[http2.SettingID]*int{
		http2.SettingInitialWindowSize:    &c.peer.window,
		http2.SettingMaxFrameSize:         &c.peer.frameSize,
		http2.SettingMaxConcurrentStreams: &c.peer.streams,
	} {
		if value, given := frame.Value(id); given {
			*setting = int(value)
		}
	}
	c.gotSettings = true
	_ = c.framer.WriteSettingsAck()
}

func (c *http2Conn) handleHeaders(stream *http2Stream, frame *http2.MetaHeadersFrame) {
	var fields []field
	for _, each := range frame.Fields {
		fields = append(fields, field{each.Name, each.Value})
	}
	if stream == nil && c.accept != nil && frame.StreamID > c.lastID {
		stream, c.lastID = c.accept(fields), frame.StreamID
		if stream != nil {
			stream.conn, stream.id, c.streams[frame.StreamID] = c, frame.StreamID, stream
			if c.settingsAcked && len(c.streams) > c.own.streams {
				stream.seen.sawViolation("more streams than the limit")
			}
		}
	}
	if stream == nil {
		return
	}
	if !stream.gotHead {
		stream.gotHead = !strings.HasPrefix(lookup(fields, ":status"), "1")
		stream.seen.sawHead(fmt.Sprint("HEADERS", map[bool]string{true: " with END_STREAM"}[frame.StreamEnded()]), fields)
		fields = nil
	}
	if frame.StreamEnded() {
		stream.receivedEnd(fields)
	}
}

// open waits for the peer's settings and a free slot, and sends a request's head.
func (c *http2Conn) open(stream *http2Stream, fields []field, end bool) {
	c.await(math.MaxInt64, func() bool {
		if !c.closed && (!c.gotSettings || len(c.streams) >= c.peer.streams) {
			return false
		}
		c.lastID = (c.lastID + 1) | 1
		stream.conn, stream.id, c.streams[c.lastID] = c, c.lastID, stream
		stream.writeHeaders(fields, end)
		return true
	})
	c.update(func() {})
}

// goAway starts a graceful shutdown, and waits until the peer has read of it.
func (c *http2Conn) goAway() bool {
	c.update(func() {
		last := c.lastID
		if c.accept == nil {
			last = 0
		}
		c.draining = true
		_ = c.framer.WriteGoAway(last, http2.ErrCodeNo, nil)
		_ = c.framer.WritePing(false, [8]byte{})
	})
	return c.await(timeout, func() bool { return c.pingAcked || c.closed })
}
