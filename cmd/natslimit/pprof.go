//go:build pprof

package main

import (
	"fmt"
	"net"
	"net/http"
	_ "net/http/pprof" // adds its routes to http.DefaultServeMux, which nothing else serves
	"os"
)

// A program that is built with the tag pprof serves Go's profiles on a free port of loopback, for
// `natslimit-lab bench --profiles`. A release is built without it.
func init() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		fmt.Fprintln(os.Stderr, "cannot serve profiles:", err)
		return
	}
	fmt.Fprintln(os.Stderr, "profiles on", listener.Addr())
	go func() { _ = http.Serve(listener, nil) }() // it ends with the program
}
