// The server that the HTTP clients of every language talk to.

package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
)

// A login is the state of connection-bound authentication.
type login struct{ challenged, done bool }

type loginKey struct{}

func serve(address string) error {
	mux := http.NewServeMux()
	mux.HandleFunc("/report", report)
	mux.HandleFunc("/hints", hints)
	mux.HandleFunc("/duplex", duplex)
	mux.HandleFunc("/cut", cut)
	mux.HandleFunc("/refuse", func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusForbidden) })
	mux.HandleFunc("/login/{scheme}", authenticate)
	server := http.Server{Addr: address, Handler: mux, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	server.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
		return context.WithValue(ctx, loginKey{}, &login{})
	}
	return server.ListenAndServe()
}

// report answers with what arrived.
func report(w http.ResponseWriter, r *http.Request) {
	body := digest(r.Body)
	// Without a Content-Length, which would count the fields that a Gateway adds.
	w.Header().Set("Content-Type", "text/plain")
	_ = http.NewResponseController(w).Flush()
	fmt.Fprintln(w, "server |", r.Method, r.RequestURI, r.Proto, "for", r.Host)
	printFields(w, "server", r.Header)
	fmt.Fprintln(w, "server |", body)
	printFields(w, "server", r.Trailer)
}

func hints(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusProcessing)
	w.Header().Set("Link", "</a.css>; rel=preload")
	w.WriteHeader(http.StatusEarlyHints)
	w.Header().Set("Trailer", "X-Announced")
	fmt.Fprintln(w, "hinted")
	w.Header().Set("X-Announced", "1")
	w.Header().Set(http.TrailerPrefix+"X-Unannounced", "2")
}

type flushingWriter struct{ http.ResponseWriter }

func (w flushingWriter) Write(data []byte) (int, error) {
	written, _ := w.ResponseWriter.Write(data)
	return written, http.NewResponseController(w.ResponseWriter).Flush()
}

// duplex sends the request's body back while it arrives.
func duplex(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).EnableFullDuplex()
	w.Header().Set("Content-Type", "application/octet-stream")
	_, _ = flushingWriter{w}.Write(nil)
	_, _ = io.Copy(flushingWriter{w}, r.Body)
}

// cut aborts its response once the client ends its upload, which tells that the first part has arrived.
func cut(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).EnableFullDuplex()
	_, _ = flushingWriter{w}.Write([]byte("part"))
	_, _ = io.Copy(io.Discard, r.Body)
	panic(http.ErrAbortHandler)
}

// authenticate has the three legs of NTLM, and then trusts the connection. It checks no password.
func authenticate(w http.ResponseWriter, r *http.Request) {
	const header = "NTLMSSP\x00"
	state, scheme := r.Context().Value(loginKey{}).(*login), r.PathValue("scheme")
	token, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("Authorization"), scheme+" "))
	switch {
	case bytes.HasPrefix(token, []byte(header+"\x01")):
		*state = login{challenged: true}
		// The message's type, an empty target name, flags and a nonce.
		challenge := header + "\x02\x00\x00\x00" + strings.Repeat("\x00", 8) + "\x01\x02\x00\x00" + "12345678"
		scheme += " " + base64.StdEncoding.EncodeToString([]byte(challenge))
	case bytes.HasPrefix(token, []byte(header+"\x03")):
		state.done = state.challenged
	}
	if state.done {
		fmt.Fprintln(w, "served as alice")
		return
	}
	w.Header().Set("WWW-Authenticate", scheme)
	http.Error(w, "not logged in", http.StatusUnauthorized)
}
