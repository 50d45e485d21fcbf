// Random HTTP/1.1 requests and responses, as the parts that a script sends.

package main

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync/atomic"
)

type framing int

const (
	noBody framing = iota
	byLength
	chunked
	untilClose
)

type http1Exchange struct {
	exchange
	random random
	method string
	// The server's is the connection on which the request arrived.
	conns [2]atomic.Pointer[http1Conn]
}

// write adds a part whose bytes leave in up to four segments.
func (e *http1Exchange) write(from side, text, data string, adds progress) {
	var offsets []int
	for range pick(e.random, 0, 0, 1, 3) {
		offsets = append(offsets, e.random.IntN(len(data)))
	}
	slices.Sort(offsets)
	if offsets != nil {
		text += fmt.Sprint(" split at ", offsets)
	}
	e.add(from, text, adds, func() { e.conns[from].Load().write([]byte(data), offsets) })
}

func (e *http1Exchange) head(from side, line string, fields []field, whole bool) {
	data := line + "\r\n" + encodeFields(fields)
	e.write(from, fmt.Sprintf("%.400q", data), data, progress{heads: 1, whole: whole})
}

func (e *http1Exchange) message(from side, line string, fields []field, framing framing) {
	r := e.random
	fields = append(fields, r.fields()...)
	pieces, length := r.pieces(1 << 20)
	trailers, announcement := r.trailers()
	switch framing {
	case noBody:
		pieces = nil
	case byLength:
		fields = append(fields, field{pick(r, "Content-Length", "content-length"), strconv.Itoa(length)})
	case chunked:
		fields = append(append(fields, announcement...), field{"Transfer-Encoding", pick(r, "chunked", "Chunked")})
	}
	e.head(from, line, fields, framing == noBody || framing == byLength && length == 0)

	for nth, piece := range pieces {
		text, data := fmt.Sprint(len(piece), " bytes"), string(piece)
		if framing == chunked {
			size := fmt.Sprintf(pick(r, "%x", "%X", "%06x"), len(piece)) + pick(r, "", "", ";a", ";a=b", `;a="b c"`)
			text, data = text+" as the chunk "+size, size+"\r\n"+data+"\r\n"
		}
		e.write(from, text, data, progress{bytes: len(piece), whole: framing == byLength && nth == len(pieces)-1})
	}
	switch framing {
	case chunked:
		data := "0\r\n" + encodeFields(trailers)
		e.write(from, strconv.Quote(data), data, progress{whole: true})
	case untilClose:
		e.add(from, "FIN", progress{whole: true}, func() { e.conns[from].Load().closeWrite() })
	}
}

func (e *http1Exchange) request(host, version string, framing framing, fields ...field) {
	if e.method == "" {
		e.method = e.random.method(framing != noBody)
	}
	fields = append([]field{{pick(e.random, "Host", "host"), host}, {"X-Exchange", strconv.Itoa(e.number)}}, fields...)
	e.message(client, e.method+" "+e.random.target(true)+" "+version, fields, framing)
}

func (e *http1Exchange) interim(status int) {
	e.head(server, fmt.Sprint("HTTP/1.1 ", status, " ", http.StatusText(status)), interimFields(status), false)
}

// response returns the framing that it used, since some responses cannot have a body.
func (e *http1Exchange) response(version string, status int, framing framing, fields ...field) framing {
	r := e.random
	if e.method == "HEAD" || status == 204 || status == 304 {
		if framing = noBody; status != 204 && r.oneIn(2) {
			fields = append(fields, field{"Content-Length", "1234"})
		}
	}
	if r.oneIn(2) {
		fields = append(fields, field{"Date", "Tue, 15 Nov 1994 08:12:31 GMT"})
	}
	reason := pick(r, http.StatusText(status), http.StatusText(status), "Some other reason", "")
	e.message(server, fmt.Sprint(version, " ", status, " ", reason), fields, framing)
	return framing
}
