// Package manual holds the tests of the manual as a whole: its links lead somewhere, and its walkthroughs do what they
// say. Programs have nothing to import here.
package manual
