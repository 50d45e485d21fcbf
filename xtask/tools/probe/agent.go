package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
)

// An agent keeps a load going between two `kubectl exec`s, and so through a restart of the API server.
// Its socket is a file, which nothing outside the pod can reach.
const socket = "/tmp/agent"

// Order is what a test asks of an agent.
type Order struct {
	Do string `json:"do"`
	Target
	Count     int    `json:"count"`
	Container string `json:"container"`
}

type answer struct {
	Error  string          `json:"error"`
	Result json.RawMessage `json:"result"`
}

func agent() error {
	os.Remove(socket)
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	var load *Load
	var streams []*stream
	var greed *Greed
	obey := func(order Order) (any, error) {
		switch order.Do {
		case "send":
			replies := make([]Reply, order.Count)
			for i := range replies {
				replies[i] = send(newClient(false), "GET", order.Target)
			}
			return replies, nil
		case "read":
			return read(order.URL)
		case "start":
			if load != nil {
				load.finish()
			}
			load = startLoad(order.Target)
			return nil, nil
		case "stop":
			if load == nil {
				return nil, errors.New("no load is running")
			}
			tally := load.finish()
			load = nil
			return tally, nil
		case "open-streams":
			opened, err := openStreams(order.URL)
			streams = append(streams, opened...)
			return nil, err
		case "check-streams":
			return len(streams), checkStreams(streams)
		case "close-streams":
			for _, s := range streams {
				s.Close()
			}
			streams = nil
			return nil, nil
		case "greed":
			var err error
			greed, err = startGreed(order.Target, order.Count)
			return greed, err
		case "release":
			if greed != nil {
				greed.stop()
			}
			return nil, nil
		case "inspect":
			return inspect()
		case "kill":
			return nil, kill(order.Container)
		case "freeze":
			return nil, freeze(order.Container)
		}
		return nil, fmt.Errorf("unknown order %q", order.Do)
	}
	for {
		connection, err := listener.Accept()
		if err != nil {
			return err
		}
		var order Order
		var result any
		if err = json.NewDecoder(connection).Decode(&order); err == nil {
			result, err = obey(order)
		}
		var reply answer
		if err == nil {
			reply.Result, err = json.Marshal(result)
		}
		if err != nil {
			reply.Error = err.Error()
		}
		json.NewEncoder(connection).Encode(reply)
		connection.Close()
	}
}

func ask(order string) error {
	connection, err := net.Dial("unix", socket)
	if err != nil {
		return err
	}
	defer connection.Close()
	if _, err := io.WriteString(connection, order); err != nil {
		return err
	}
	var reply answer
	if err := json.NewDecoder(connection).Decode(&reply); err != nil {
		return err
	}
	if reply.Error != "" {
		return errors.New(reply.Error)
	}
	_, err = os.Stdout.Write(reply.Result)
	return err
}
