// Prints the addresses that Go's resolver finds for a name.
package main

import (
	"fmt"
	"log"
	"net"
	"os"
	"strings"
)

func main() {
	addresses, err := net.LookupHost(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(strings.Join(addresses, "\n"))
}
