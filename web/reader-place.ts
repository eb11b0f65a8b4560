// Where the reader is in a region: focus, selected text and scrolling. It is noted before the region is drawn anew, and
// put back on the new elements.

/** What tells an element from its neighbours, and stays the same from one drawing to the next. */
function nameOf(element: Element): string {
  const naming = ['id', 'href', 'name', 'aria-label'].find((name) => element.hasAttribute(name))
  if (naming) return `${naming} ${element.getAttribute(naming)}`
  return element.matches('button, summary') ? element.textContent : element.className
}

/** Gives the function that finds the element's successor: its namesake, or else what stands in its place. */
function successorOf(element: Element, region: Element): () => Element | undefined {
  const name = nameOf(element)
  const alike = (): Element[] => [...region.getElementsByTagName(element.localName)]
  const namesakes = (): Element[] => alike().filter((other) => nameOf(other) === name)
  const [amongNamesakes, amongAlike] = [namesakes().indexOf(element), alike().indexOf(element)]
  return () => namesakes()[amongNamesakes] ?? alike()[amongAlike]
}

function noteFocus(region: Element): () => void {
  const focused = document.activeElement
  if (!focused || focused === region || !region.contains(focused)) return () => {}
  const successor = successorOf(focused, region)
  return () => (successor() as HTMLElement | undefined)?.focus({ preventScroll: true })
}

function noteScrolling(region: Element): () => void {
  const scrolled = [...region.querySelectorAll('div, pre')]
    .filter(({ scrollTop, scrollLeft }) => scrollTop !== 0 || scrollLeft !== 0)
    .map((element) => ({ successor: successorOf(element, region), top: element.scrollTop, left: element.scrollLeft }))
  return () => {
    for (const { successor, top, left } of scrolled) successor()?.scrollTo({ top, left })
  }
}

type Point = [node: Node, offset: number]

function charactersBefore([node, offset]: Point, region: Element): number {
  const range = new Range()
  range.setStart(region, 0)
  range.setEnd(node, offset)
  return range.toString().length
}

/** Between two texts, a selection starts in the second and ends in the first. */
function pointAfter(characters: number, region: Element, isStart: boolean): Point {
  const texts = document.createTreeWalker(region, NodeFilter.SHOW_TEXT)
  let left = characters
  while (texts.nextNode()) {
    const { length } = texts.currentNode as Text
    if (isStart ? left < length : left <= length) return [texts.currentNode, left]
    left -= length
  }
  return [region, region.childNodes.length]
}

/** How far `words` have moved from `start`, going by their nearest place in `text`. 0 if they are gone. */
function shiftOf(words: string, start: number, text: string): number {
  const shifts = [text.lastIndexOf(words, start), text.indexOf(words, start)].flatMap((at) =>
    at < 0 ? [] : at - start,
  )
  return shifts.sort((a, b) => Math.abs(a) - Math.abs(b))[0] ?? 0
}

function noteSelection(region: Element): () => void {
  const selection = getSelection()
  if (!selection?.anchorNode || !selection.focusNode || selection.isCollapsed) return () => {}
  const ends: Point[] = [
    [selection.anchorNode, selection.anchorOffset],
    [selection.focusNode, selection.focusOffset],
  ]
  // An end outside the region stays where it is.
  const places = ends.map((end) => (region.contains(end[0]) ? charactersBefore(end, region) : undefined))
  const inside = places.filter((place) => place !== undefined)
  if (inside.length === 0) return () => {}
  const start = Math.min(...inside)
  const words = region.textContent.slice(start, Math.max(...inside))
  return () => {
    const shift = shiftOf(words, start, region.textContent)
    const [anchor, focus] = places.map((place, n) =>
      place === undefined ? ends[n] : pointAfter(place + shift, region, place === start),
    )
    if (anchor && focus) selection.setBaseAndExtent(...anchor, ...focus)
  }
}

/** Gives the function that puts the reader back. */
export function notePlace(region: Element): () => void {
  const restorers = [noteScrolling, noteSelection, noteFocus].map((note) => note(region))
  return () => {
    for (const restore of restorers) restore()
  }
}
