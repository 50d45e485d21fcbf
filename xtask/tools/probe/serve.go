package main

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// Echo is what a backend says of a request.
type Echo struct {
	App    string `json:"app"`
	Pod    string `json:"pod"`
	Caller string `json:"caller"`
}

func serve() error {
	pod, err := os.Hostname()
	if err != nil {
		return err
	}
	grpcServer := newGRPCServer(pod)
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	protocols.SetUnencryptedHTTP2(true)
	server := &http.Server{Addr: ":8080", Protocols: &protocols, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Content-Type") == "application/grpc" {
			grpcServer.ServeHTTP(w, r)
			return
		}
		if r.URL.Path == webSocketPath {
			echoWebSocket.ServeHTTP(w, r)
			return
		}
		if r.URL.Path == endlessPath {
			serveEndless(w)
			return
		}
		io.Copy(io.Discard, r.Body)
		if r.URL.Path == os.Getenv("FAILING_PATH") {
			w.WriteHeader(http.StatusInternalServerError)
		}
		caller, _, _ := net.SplitHostPort(r.RemoteAddr)
		json.NewEncoder(w).Encode(Echo{App: os.Getenv("APP"), Pod: pod, Caller: caller})
	})}
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	failed := make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-stop:
	}
	// As any well-behaved server in Kubernetes, it serves on until its callers have heard that it is going.
	time.Sleep(8 * time.Second)
	return server.Shutdown(context.Background())
}
